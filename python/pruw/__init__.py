"""Private federated learning with sparse updates.

An `Owner` creates a model on a cluster of nodes and hands out `Key`s. A `Trainer` reads the model
and submits updates, and a `Conductor` closes rounds. `pruw.flower` runs the last two on Flower.
"""

from ._conductor import Conductor
from ._errors import (
    AccessError,
    CheckpointError,
    ClusterError,
    ConflictError,
    FileError,
    InconsistentError,
    InputError,
    PlanError,
    PruwError,
    PruwWarning,
    TensorError,
    TooFewUpdatesError,
    UnavailableError,
)
from ._key import Key
from ._local import LocalCluster
from ._native import VERSION
from ._owner import Owner
from ._plan import Noise, Plan, PlanOptions, plan
from ._results import (
    Caught,
    Cohort,
    Committed,
    Finding,
    Lost,
    NodeStatus,
    OpenRound,
    Outcome,
    OutOfRange,
    Receipt,
    Repaired,
    Restored,
    RoundSummary,
    Spending,
    Status,
    Submission,
    Synced,
    TensorInfo,
    Usage,
    Verified,
    Wait,
)
from ._tensors import Weights, delta, load, save
from ._trainer import Trainer

__version__ = VERSION

__all__ = [
    "AccessError",
    "Caught",
    "CheckpointError",
    "ClusterError",
    "Cohort",
    "Committed",
    "Conductor",
    "ConflictError",
    "FileError",
    "Finding",
    "InconsistentError",
    "InputError",
    "Key",
    "LocalCluster",
    "Lost",
    "NodeStatus",
    "Noise",
    "OpenRound",
    "OutOfRange",
    "Outcome",
    "Owner",
    "Plan",
    "PlanError",
    "PlanOptions",
    "PruwError",
    "PruwWarning",
    "Receipt",
    "Repaired",
    "Restored",
    "RoundSummary",
    "Spending",
    "Status",
    "Submission",
    "Synced",
    "TensorError",
    "TensorInfo",
    "TooFewUpdatesError",
    "Trainer",
    "UnavailableError",
    "Usage",
    "Verified",
    "Wait",
    "Weights",
    "delta",
    "load",
    "plan",
    "save",
]

# So that tracebacks, `help` and pickles show the public names.
for _name in __all__:
    globals()[_name].__module__ = __name__
