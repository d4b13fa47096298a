"""Small graphs, and each prior's covariance by dense algebra."""

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.sparse.csgraph import connected_components

from distcar.posterior.terms import Bym2, Intrinsic, Leroux


def lattice(rows, columns):
    def path(size):
        return np.eye(size, k=1) + np.eye(size, k=-1)

    return np.kron(path(rows), np.eye(columns)) + np.kron(np.eye(rows), path(columns))


def connected():
    return sparse.csr_array(lattice(5, 6))


def broken(first=(4, 5), second=(3, 3)):
    """Two components and an island, in shuffled order."""
    dense = block_diag(lattice(*first), lattice(*second), [[0]])
    order = np.random.default_rng(3).permutation(len(dense))
    return sparse.csr_array(dense[np.ix_(order, order)])


def scaled_intrinsic(adjacency):
    dense = adjacency.toarray()
    covariance = np.eye(len(dense))
    labels = connected_components(adjacency)[1]
    for label in np.flatnonzero(np.bincount(labels) > 1):
        block = np.ix_(labels == label, labels == label)
        inverse = np.linalg.pinv(np.diag(dense[block].sum(axis=1)) - dense[block], hermitian=True)
        covariance[block] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return covariance


def covariance_of(field, sd, rho):
    dense = field.adjacency.toarray()
    identity = np.eye(len(dense))
    if isinstance(field, Intrinsic):
        return sd**2 * scaled_intrinsic(field.adjacency)
    if isinstance(field, Bym2):
        return sd**2 * ((1 - rho) * identity + rho * scaled_intrinsic(field.adjacency))
    if isinstance(field, Leroux):
        free = sd**2 * np.linalg.inv(rho * (np.diag(dense.sum(axis=1)) - dense) + (1 - rho) * identity)
        return free - np.outer(free.sum(axis=0), free.sum(axis=0)) / free.sum()
    root = identity - rho * dense / np.maximum(dense.sum(axis=1), 1)[:, None]
    return sd**2 * np.linalg.inv(root.T @ root)
