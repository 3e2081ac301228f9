"""Networks to and from other libraries. Other tools' files go through `DBN.load` and `DBN.save`."""

from dbn_engine.exchange.with_networkx import from_networkx, to_networkx
from dbn_engine.exchange.with_pgmpy import from_pgmpy, to_pgmpy

__all__ = ["from_networkx", "from_pgmpy", "to_networkx", "to_pgmpy"]
