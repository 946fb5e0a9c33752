"""Monte Carlo studies: the paper's, ours, and the engine that runs your own."""

from nfrx.tools.studies.catalogue import STUDIES
from nfrx.tools.studies.engine import sweep
from nfrx.tools.studies.study import Method, Scenario, Study

__all__ = ["STUDIES", "Method", "Scenario", "Study", "sweep"]
