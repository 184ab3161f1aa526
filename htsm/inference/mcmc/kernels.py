"""htsm's own kernels, in anchored coordinates."""

from htsm.inference.mcmc.kernel import Kernel
from htsm.inference.mcmc.moves.calm import CalmReplicates
from htsm.inference.mcmc.moves.field import ReflectedField
from htsm.inference.mcmc.moves.hamiltonian import HAMILTONIAN
from htsm.inference.mcmc.moves.heights import LargestEvents, StationWalks
from htsm.inference.mcmc.moves.shift import FieldShift
from htsm.inference.mcmc.moves.walks import AnchoredWalks, CellWalk, SharedWalk

_FIELD = CalmReplicates(), ReflectedField(), FieldShift()
DEFAULT = Kernel((SharedWalk(), *HAMILTONIAN, *_FIELD, StationWalks(steps=2), LargestEvents()))
_WALKS = SharedWalk(), ReflectedField(alone=True), CellWalk(), AnchoredWalks()
WITHOUT_GRADIENTS = Kernel((*_WALKS, StationWalks(steps=1), LargestEvents()))
