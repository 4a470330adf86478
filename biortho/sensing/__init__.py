"""From a trained model to the state entries worth reading: sensors, and encoders that read only those."""

from biortho.sensing.placement import place_sensors
from biortho.sensing.sensors import Sensors
from biortho.sensing.sparse_encoder import SparseResult, sparsify
from biortho.sensing.tracking import Track, Tracker, track

__all__ = ["Sensors", "SparseResult", "Track", "Tracker", "place_sensors", "sparsify", "track"]
