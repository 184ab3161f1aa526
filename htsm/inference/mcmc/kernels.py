"""htsm's own kernels, in anchored coordinates."""

from htsm.inference.mcmc.kernel import Kernel
from htsm.inference.mcmc.moves.field import FieldUpdate
from htsm.inference.mcmc.moves.hamiltonian import Hamiltonian
from htsm.inference.mcmc.moves.heights import LargestEvents, StationWalks
from htsm.inference.mcmc.moves.shift import FieldShift
from htsm.inference.mcmc.moves.walks import AnchoredWalks, CellWalk, SharedWalk

_FIRST = SharedWalk(), FieldUpdate(rounds=2), CellWalk()
DEFAULT = Kernel((*_FIRST, Hamiltonian(), FieldShift(), StationWalks(steps=3), LargestEvents()))
_WALKS = SharedWalk(), FieldUpdate(rounds=1), CellWalk(), AnchoredWalks()
WITHOUT_GRADIENTS = Kernel((*_WALKS, StationWalks(steps=1), LargestEvents()))
