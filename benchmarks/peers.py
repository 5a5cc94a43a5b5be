"""The other ways to solve the chain. Each takes a system and returns the work to time, with all that can
be prepared beforehand left out of it. The work returns the average AoI.
"""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import gmres

import exactchain as ec
from tests import storm as storm_checker


def storm(system, folder):
    path = folder / f"{system.devices}.prism"
    ec.export(system, path)
    return lambda: storm_checker.average_aoi(path)


def dense_lu(system):
    """The paper's method. Only the F half is solved, and by one factorisation."""
    chain = ec.build_chain(system)
    matrix = np.asfortranarray(np.eye(chain.Q.shape[0]) - chain.Q.toarray())
    law, ones = chain.stationary, np.ones(len(matrix))
    return lambda: (
        0.5 + law @ linalg.lu_solve(linalg.lu_factor(matrix, check_finite=False), ones, check_finite=False)
    )


def assembled_gmres(system):
    """SciPy's GMRES, never restarted, on I − Q without its entries below 1e-15."""
    chain = ec.build_chain(system)
    matrix = sparse.csr_array(sparse.eye_array(chain.Q.shape[0]) - chain.Q)
    matrix.data[np.abs(matrix.data) < 1e-15] = 0
    matrix.eliminate_zeros()
    law, ones = chain.stationary, np.ones(matrix.shape[0])
    return lambda: 0.5 + law @ gmres(matrix, ones, rtol=1e-9, restart=300)[0]
