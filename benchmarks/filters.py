"""The four filters of the paper's ablation, and our default."""

from benchmarks.common import ROOT
from spvio_ros.config import Config
from spvio_ros.io.settings import load_config

_PAPER = load_config(ROOT / "config/paper.yaml")
BASELINE = "Std-EKF"
FILTERS = {
    BASELINE: _PAPER.updated({"error_model": "standard", "visual_update": "triangulated"}),
    "DST-EKF": _PAPER.updated({"visual_update": "triangulated"}),
    "PO-EKF": _PAPER.updated({"error_model": "standard"}),
    "SP-VIO": _PAPER,
    "default": Config(),
}
# A simulated rig vouches for its noise values and a real one does not, so users' filters learn them.
AS_USED = "default, noise learnt"
SIMULATED = {**FILTERS, AS_USED: Config()}
