"""pruw on Flower's Message API: `PruwFedAvg` for the ServerApp, and `PruwMod` for the ClientApp.

Flower samples and schedules the trainers. Weights and updates travel between the trainers and the
pruw nodes, and never through the Flower server.
"""

try:
    import flwr
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("pruw.flower needs Flower: pip install 'flwr==1.42.*'") from error

from ._fit import check_version
from ._mod import PruwMod
from ._strategy import PruwFedAvg, PruwFedProx

__all__ = ["PruwFedAvg", "PruwFedProx", "PruwMod"]

check_version(flwr.__version__)
