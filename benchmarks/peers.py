"""What the library is compared with: bare MUMPS, the papers' formulas, gstlearn and GPBoost."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

import problems


class Matrices:
    """Linear triangles on the unit square, numbered as DOLFINx numbers them."""

    def __init__(self, cells, clock):
        from mpi4py import MPI

        import ufl
        from dolfinx import fem, mesh

        domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
        with clock("assembly"):
            V = fem.functionspace(domain, ("Lagrange", 1))
            u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
            self.K, self.M = (
                sp.csr_array(fem.assemble_matrix(fem.form(form * ufl.dx)).to_scipy(), copy=True)
                for form in (ufl.inner(ufl.grad(u), ufl.grad(v)), u * v)
            )
            self.K.eliminate_zeros()
            self.cells = cells
            i, j = np.round(V.tabulate_dof_coordinates()[:, :2] * cells).astype(int).T
            self.node = np.empty((cells + 1, cells + 1), int)
            self.node[i, j] = np.arange(len(i))
            self.free = np.flatnonzero((i % cells > 0) & (j % cells > 0))
            # The Matérn precision is Lᵀ W L.
            kappa_squared, self.lumped = 2 / problems.LENGTH**2, self.M.sum(axis=1)
            self.L = self.K + sp.diags_array(kappa_squared * self.lumped)
            self.W = sp.diags_array(
                1 / (4 * np.pi * kappa_squared * problems.SIGMA**2 * self.lumped)
            )

    def evaluation(self, points):
        (i, j), (s, t) = np.divmod(points.T * self.cells, 1)
        i, j, below = i.astype(int), j.astype(int), s > t
        nodes = [self.node[i, j], self.node[i + below, j + ~below], self.node[i + 1, j + 1]]
        weights = [1 - np.maximum(s, t), np.abs(s - t), np.minimum(s, t)]
        rows = np.tile(np.arange(len(points)), 3)
        return sp.csr_array(
            (np.ravel(weights), (rows, np.ravel(nodes))), (len(points), self.node.size)
        )


def mumps(matrix, clock, ordering=None):
    """A solve with a symmetric matrix, whose analysis and factorisation are timed."""
    from petsc4py import PETSc

    matrix = matrix.tocsr().sorted_indices()
    arrays = (
        matrix.indptr.astype(PETSc.IntType),
        matrix.indices.astype(PETSc.IntType),
        matrix.data,
    )
    mat = PETSc.Mat().createAIJ(matrix.shape, csr=arrays, comm=PETSc.COMM_SELF)
    mat.setOption(PETSc.Mat.Option.SPD, True)
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(mat)
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    if ordering is not None:
        pc.getFactorMatrix().setMumpsIcntl(7, ordering)
    with clock("factor"):
        pc.setUp()

    def solve(load):
        result, given = mat.createVecs()
        given.array[:] = load
        pc.apply(given, result)
        return result.array.copy()

    return solve


def bare_mumps(clock, cells, points, ordering):
    m = Matrices(cells, clock)
    H = m.evaluation(problems.scattered(points)[0])
    mumps(m.L @ m.W @ m.L + H.T @ H / problems.NOISE**2, clock, ordering)


def multiplied_out(clock, cells, sensors):
    """The mean from Q = Aᵀ M⁻¹ L W L M⁻¹ A with a lumped mass, as in Koh and Cirak."""
    m, (points, values) = Matrices(cells, clock), problems.deflections(sensors)
    with clock("mean"):
        free = np.ix_(m.free, m.free)
        H, A = m.evaluation(points)[:, m.free], m.K[free]
        root = m.L[free] @ sp.diags_array(1 / m.lumped[m.free]) @ A
        Q = root.T @ m.W.tocsr()[free] @ root + H.T @ H / problems.SENSOR_NOISE**2
        prior = mumps(A, clock)(m.lumped[m.free])
        mean = prior + mumps(Q, clock)(H.T @ (values - H @ prior) / problems.SENSOR_NOISE**2)
    return mean


def dense_formulas(clock, cells, sensors):
    """Mean and std from C = A⁻¹ M Cf M A⁻ᵀ, with every matrix dense."""
    m, (points, values) = Matrices(cells, clock), problems.deflections(sensors)
    with clock("mean and std"):
        H = m.evaluation(points)[:, m.free].toarray()
        source = scipy.linalg.inv((m.L @ m.W @ m.L).toarray(), assume_a="pos")
        G = scipy.linalg.solve(
            m.K[np.ix_(m.free, m.free)].toarray(), m.M[m.free].toarray(), assume_a="pos"
        )
        prior, C = G.sum(axis=1), G @ source @ G.T
        cross = C @ H.T
        gain = np.linalg.solve(H @ cross + problems.SENSOR_NOISE**2 * np.eye(sensors), cross.T).T
        mean = np.zeros(m.node.size)
        mean[m.free] = prior + gain @ (values - H @ prior)
        np.sqrt(C.diagonal() - (gain * cross).sum(axis=1))
    return mean


def gstlearn(clock, cells, points, std):
    """`krigingSPDE` with its Cholesky solver, on the same nodes."""
    import gstlearn as gl

    data, (places, values) = gl.Db.create(), problems.scattered(points)
    data["x"], data["y"], data["z"] = *places.T, values
    data.setLocators(["x", "y"], gl.ELoc.X)
    data.setLocator("z", gl.ELoc.Z)
    grid = gl.DbGrid.create([cells + 1] * 2, [1 / cells] * 2)
    meshes = [gl.MeshETurbo([cells + 1] * 2, [1 / cells] * 2)]
    reach = problems.LENGTH / np.sqrt(2)
    model = gl.Model.createFromParam(
        gl.ECov.MATERN, range=reach, sill=problems.SIGMA**2, param=1.0, flagRange=False
    )
    model.addCovFromParam(gl.ECov.NUGGET, sill=problems.NOISE**2)
    with clock("kriging"):
        failed = gl.krigingSPDE(data, grid, model, True, std, 1, gl.VectorMeshes(meshes))
    if failed:
        raise RuntimeError("krigingSPDE failed")


def gpboost(clock, points):
    """GPBoost's fit of σ, the length and the noise, by its default Vecchia approximation."""
    import gpboost as gpb

    places, values = problems.scattered(points)
    with clock("fit"):
        model = gpb.GPModel(
            gp_coords=places, cov_function="matern", cov_fct_shape=1.0, gp_approx="vecchia"
        )
        model.fit(values)
    noise, variance, length = np.ravel(model.get_cov_pars())[:3]
    return {"sigma": variance**0.5, "length": length, "noise": noise**0.5}
