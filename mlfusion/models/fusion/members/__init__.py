"""The members of the blend. A new one is a `Member` in a file here, and a line in `DEFAULT`."""

from mlfusion.models.fusion.learner import Member
from mlfusion.models.fusion.members.background import Background
from mlfusion.models.fusion.members.correction import Correction
from mlfusion.models.fusion.members.interpolation import IDW, Kriging, PlainIDW, StepMean
from mlfusion.models.fusion.members.trees import Boosted, PlainTrees
from mlfusion.models.fusion.members.trend import RootTrend, Trend

# Those of a new fit, in the order of fitting, with their weights before any evidence.
DEFAULT: dict[type[Member], float] = {
    Trend: 0.02,
    RootTrend: 0.1,
    Background: 0.03,
    Correction: 0.08,
    Boosted: 0.7,
    IDW: 0.07,
    StepMean: 0.0,
}
# Those of the plain comparisons, and any that only older files hold.
OTHERS: tuple[type[Member], ...] = (PlainIDW, PlainTrees, Kriging)
