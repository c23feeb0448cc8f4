import numpy as np
import pytest
from helpers import exponential_model, sample_file

from qmc_dolfinx import InputError, estimate
from qmc_dolfinx.core.lattice.vector_files import format_vector, read_vector


@pytest.mark.parametrize(
    ("name", "length", "second", "least", "most"),
    [
        ("kuo_lattice-39102-1024-1048576.3600.txt", 3600, 433461, 1024, 2**20),
        ("mps_exod2_base2_m20_CKN.txt", 250, 182667, 2, 2**20),
        ("mps_exod2_base2_m13.txt", 600, 2431, 2, 2**13),
        ("latnet_test_lat_output.txt", 100, 19463, 2**16, 2**16),
        ("latnet_test_lat_embedded_output.txt", 100, 25811, 2, 2**16),
    ],
)
def test_published_vectors_are_read_and_integrate(name, length, second, least, most):
    path = sample_file(f"vectors/{name}")
    file = read_vector(path)
    assert (len(file.vector), file.vector[1], file.least, file.most) == (
        length,
        second,
        least,
        most,
    )
    model, mean, _ = exponential_model(cost=1e-6)
    result = estimate(model, vector=path, points=max(least, 1024))
    assert abs(result.mean[0] - mean) < 4 * result.standard_error[0] < 1e-4


@pytest.mark.parametrize("vector", [[1], [1, 27, 11]])
def test_a_written_vector_reads_back(tmp_path, vector):
    (tmp_path / "z.txt").write_text(format_vector(np.array(vector), 64, "a test", embedded=False))
    file = read_vector(tmp_path / "z.txt")
    assert (file.vector.tolist(), file.least, file.most) == (vector, 64, 64)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("# lattice\n2\n64\n1\n27\n", {}, "2 components, shorter than the 6 terms"),
        ("# lattice\n6\n64\n1\n27\n", {}, "announces 6 components but holds 2"),
        ("2\n16\n65539\n1\n3\n", {}, "not a rank-1 lattice"),
        ("# lattice\n2\n64\n1\n26\n", {}, "shares a factor"),
        ("# lattice\n2\n64\n1\n2.7\n", {}, "line 5"),
        ("1\n27\n11\n", {}, "does not say how many points"),
        ("# lattice\n2\n64\n1\n27\n", {"points": 31}, "the nearest is 32"),
        ("# lattice\n2\n61\n1\n27\n", {"points": 31}, "use --points 61"),
        ("# lattice\n2\n61\n1\n27\n", {"tol": 0.1}, "needs an embedded one"),
    ],
)
def test_an_unfit_vector_is_refused(tmp_path, text, options, message):
    (tmp_path / "z.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        estimate(exponential_model()[0], vector=tmp_path / "z.txt", **options)
