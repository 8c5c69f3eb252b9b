"""A guarded model on NVIDIA FLARE: `PruwRounds` for the server, and two calls for a site's script.

Sealed updates and published reads ride in FLARE's own messages. The server can read neither, and a
site needs no way to the nodes.
"""

try:
    import nvflare as _nvflare  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError("pruw.nvflare needs FLARE: pip install 'nvflare==2.9.*'") from error

from ._server import PruwRounds
from ._site import receive, send

__all__ = ["PruwRounds", "receive", "send"]
