"""pruw on Flower's Message API: a strategy for the ServerApp, and `PruwMod` for the ClientApp.

`PruwFedAvg` keeps the model and the updates from the server. `PruwAggregation` gives the server the
model, for Flower's own strategies, and keeps only the updates from it. Flower's messages carry a
guarded model's sealed files, and the trainers of any other model talk to the pruw nodes.
"""

try:
    import flwr
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("pruw.flower needs Flower: pip install 'flwr==1.42.*'") from error

from ._aggregation import PruwAggregation
from ._fit import check_version
from ._mod import PruwMod
from ._strategy import PruwFedAvg, PruwFedProx

__all__ = ["PruwAggregation", "PruwFedAvg", "PruwFedProx", "PruwMod"]

check_version(flwr.__version__)
