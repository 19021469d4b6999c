"""Kron reduction of the DC network onto its machines."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from idroop_rt.buses import Bus
from idroop_rt.errors import InputError
from idroop_rt.grid.network import Floats, Network


class Reduction:
    """With g the machines' nodes and l the others: W = −B_ll⁻¹·B_lg and L = B_gg + B_gl·W."""

    def __init__(self, network: Network) -> None:
        self._network = network
        kept = np.array([network.node(bus) for bus in network.machine_buses])
        others = np.setdiff1d(np.arange(network.node_count), kept)
        susceptance = _susceptance_matrix(network)
        coupling = susceptance[others][:, kept]
        self._weights = np.zeros((network.node_count, len(kept)))
        self._weights[kept, np.arange(len(kept))] = 1.0
        if len(others):
            try:
                # LU, not Cholesky: real cases have negative reactances.
                factors = splu(susceptance[others][:, others].tocsc())
            except RuntimeError as error:
                raise InputError(f"{network.name} has buses that no machine reaches") from error
            self._weights[others] = -factors.solve(coupling.toarray())
        self.laplacian: Floats = susceptance[kept] @ self._weights

    def weights(self, buses: Sequence[Bus]) -> Floats:
        """A row for each bus: its frequency as a mix of the machines', and their shares of its power."""
        return self._weights[[self._network.node(bus) for bus in buses]]


def _susceptance_matrix(network: Network) -> sparse.csr_array:
    start, end, b = network.branch_from, network.branch_to, network.branch_susceptance_pu
    rows, columns = np.concatenate([start, end, start, end]), np.concatenate([start, end, end, start])
    shape = (network.node_count, network.node_count)
    return sparse.csr_array((np.concatenate([b, b, -b, -b]), (rows, columns)), shape=shape)
