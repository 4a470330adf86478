"""From a trained model to the state entries worth reading: sensors, and encoders that read only those."""

from biortho.sensing.placement import place_sensors
from biortho.sensing.sensors import Sensors
from biortho.sensing.sparse_encoder import SparseResult, sparsify

__all__ = ["Sensors", "SparseResult", "place_sensors", "sparsify"]
