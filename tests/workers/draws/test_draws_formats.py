import pickle

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from mcfusion_core.errors import InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.entry_data import EntryData
from mcfusion_workers.io.tables import Source
from mcfusion_workers.kinds.draws.chains import ChainSet
from mcfusion_workers.kinds.draws.columns import Selection
from mcfusion_workers.kinds.draws.formats import read_chains
from mcfusion_workers.kinds.loading import load

VALUES = np.random.default_rng(0).normal(size=(40, 3)).round(5)
FRAME = pd.DataFrame(VALUES, columns=["a", "b", "c"])


def read(*items, columns=None):
    job = parse_job({"sub_posteriors": [{"kind": "draws", "data": list(items)}]})
    references = EntryData.of(job.sub_posteriors[0]).references(Access(), "data")
    sources = [Source(reference, "data", "site") for _, reference in references]
    selection = Selection(columns)
    return ChainSet.of(read_chains(sources, selection), sources[0], selection)


def assert_read(stock, names, values=VALUES, chains=1):
    assert (list(stock.names), len(stock.chains)) == (list(names), chains)
    np.testing.assert_array_equal(stock.values, values)


def stan(settings, before=(), marker=True, header="lp__,energy__,Z.2.1,Z.1.1,mu"):
    top = ["stan_version_major = 2", *settings]
    middle = ["Adaptation terminated", "Step size = 0.8", "1, 2, 3, 4, 5"] if marker else []
    lines = [f"# {line}" for line in top] + [header] + [f"0,0,{x},{x},{x}" for x in before]
    lines += [f"# {line}" for line in middle] + [f"-1,2,{a},{b},{c}" for a, b, c in VALUES]
    return "\n".join([*lines, "# ", "#  Elapsed Time: 0.1 seconds (Warm-up)", ""])


def coda():
    chain = "".join(f"{i + 101}  {x}\n" for column in VALUES.T for i, x in enumerate(column))
    return "a 1 40\nS[1,2]\t41\t80\nc 81 120\n", chain


@pytest.fixture
def write(tmp_path):
    def write(text, name="draws.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "text",
    [
        stan(["method = sample (Default)", "  save_warmup = 0 (Default)"]),
        stan(["method = sample", "  save_warmup = false (Default)"], marker=False),
        stan(["method = sample", "  save_warmup = 1"], before=range(1000)),
        stan(
            ["method = sample", "num_warmup = 10", "save_warmup = true", "thin = 3"],
            range(4),
            False,
        ),
        stan(["method = variational"], before=[9], marker=False),
        stan(["method = sample"]).replace("\n-1,", "\n#DIV/0!,", 1),
    ],
    ids=["plain", "no-adaptation", "warm-up", "thinned-warm-up", "variational", "error-cell"],
)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_cmdstan(write, text, encoding, end):
    path = write(text.replace("\n", end), encoding=encoding)
    assert_read(read(path), ["Z[2,1]", "Z[1,1]", "mu"])
    assert_read(read(path, columns=["Z"]), ["Z[2,1]", "Z[1,1]"], VALUES[:, :2])


def test_chains_are_joined_by_name(write):
    first = write(stan(["method = sample"]))
    second = write(stan(["method = sample"], header="lp__,energy__,mu,Z.1.1,Z.2.1"), "two.csv")
    both = np.vstack([VALUES, VALUES[:, ::-1]])
    assert_read(read(first, second), ["Z[2,1]", "Z[1,1]", "mu"], both, chains=2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (stan(["method = optimize"]), "`optimize`, which holds no posterior draws"),
        (stan(["method = sample"]) * 2, "joins several chains"),
        (stan(["method = sample"]).replace(str(VALUES[1, 2]), "nan"), "row 8, column `mu`"),
        (FRAME.assign(b=[0, 1] * 20).to_csv(), "`b`: takes only two values.*`columns`"),
        (FRAME.assign(c=3.5).to_csv(), "`c`: is constant.*`columns`"),
        (FRAME.assign(c=np.arange(40) % 5).to_csv(), "`c`: takes only whole numbers"),
        (FRAME.assign(c="word").to_csv(), "`c`: holds text"),
        (FRAME[:4].to_csv(), "only 4 draws"),
        (coda()[0], "CODA index; list one index and its chain files"),
    ],
    ids=range(9),
)
def test_refusals_give_the_place_and_the_reason(write, text, message):
    with pytest.raises(InvalidInput, match=message):
        read(write(text))


def test_r_posterior(write):
    frame = FRAME.rename(columns={"b": "Sigma[1,2]"})
    frame[".chain"], frame[".iteration"], frame[".draw"] = np.arange(40) // 20 + 1, 1, range(40)
    frame[".log_weight"] = np.log([1, 2] * 20) - 900
    stock = read(write(frame.to_csv(quoting=2)))
    assert_read(stock, ["a", "Sigma[1,2]", "c"], chains=2)
    np.testing.assert_allclose(stock.weights, [0.5, 1] * 20)


def test_a_name_in_another_case_does_not_hide_a_vector():
    frame = FRAME.set_axis(["Sigma", "sigma[1]", "MU"], axis=1)
    assert_read(read(frame, columns=["sigma", "mu"]), ["sigma[1]", "mu"], VALUES[:, 1:])


def test_coda(write):
    index, chain = coda()
    assert_read(read(write(chain, "1.txt"), write(index, "i.txt")), ["a", "S[1,2]", "c"])
    with pytest.raises(InvalidInput, match="121 lines where its index has 120"):
        read(write(index, "i.txt"), write(chain + "1 1\n", "1.txt"))


def test_tables_and_arrays(tmp_path, write):
    FRAME.to_parquet(tmp_path / "d.parquet")
    np.savez(tmp_path / "d.npz", **FRAME)
    np.save(tmp_path / "d.npy", VALUES)
    spreadsheet = write("My draws\n\n" + FRAME.to_csv(sep=";", decimal=",", index=False))
    named = [FRAME, dict(FRAME), FRAME.to_records(index=False), spreadsheet]
    for item in [*named, tmp_path / "d.parquet", tmp_path / "d.npz"]:
        assert_read(read(item), "abc")
    for item in (VALUES, tmp_path / "d.npy"):
        assert_read(read(item, columns=["p", "q", "r"]), "pqr")
        with pytest.raises(InvalidInput, match="3 columns and no names"):
            read(item)
    assert_read(read({"w": VALUES.reshape(2, 20, 3)}), ["w[0]", "w[1]", "w[2]"], chains=2)
    assert_read(read({"w": VALUES[:, :2], "c": VALUES[:, 2]}), ["w[0]", "w[1]", "c"])


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    np.save(tmp_path / "d.npy", np.array([Trap()]))
    np.savez(tmp_path / "d.npz", x=np.array([Trap()]))
    (tmp_path / "d.pkl").write_bytes(pickle.dumps(Trap()))
    for name in ("d.npy", "d.npz", "d.pkl"):
        with pytest.raises(InvalidInput, match="could run code"):
            read(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_arviz(tmp_path):
    cube = VALUES.reshape(2, 20, 3)
    theta = xr.DataArray(
        cube[..., :2], dims=("chain", "draw", "town"), coords={"town": ["Ås", "B"]}
    )
    posterior = xr.Dataset({"theta": theta, "mu": (("draw", "chain"), cube[..., 2].T)})
    tree = xr.DataTree.from_dict({"prior": posterior + 9, "posterior": posterior})
    tree.to_netcdf(tmp_path / "d.nc", engine="h5netcdf")
    names = ["theta[Ås]", "theta[B]", "mu"]
    for item in (tmp_path / "d.nc", tree, posterior):
        assert_read(read(item), names, chains=2)
    assert_read(read(posterior.stack(sample=("chain", "draw"))), names)
    assert_read(read(posterior.isel(town=[1, 0]), columns=names), names, chains=2)
    tree.drop_nodes("posterior").to_netcdf(tmp_path / "prior.nc", engine="h5netcdf")
    with pytest.raises(InvalidInput, match="no group `posterior`, only `prior`"):
        read(tmp_path / "prior.nc")
    with h5py.File(tmp_path / "link.nc", "w") as file:
        file["posterior"] = h5py.ExternalLink(str(tmp_path / "d.nc"), "posterior")
    with pytest.raises(InvalidInput, match="kept in another file"):
        read(tmp_path / "link.nc")


PIECES = [*',;\n\r"#=.[] \t\0', "lp__", "nan", "1e999", "1e200", "-", ".log_weight", ".chain", "é"]
EDITS = st.tuples(
    st.floats(0, 1), st.integers(0, 60), st.sampled_from(PIECES) | st.text(max_size=4)
)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 4), st.lists(EDITS, min_size=1, max_size=4))
@pytest.mark.slow
def test_malformed_text_gets_only_our_own_errors(tmp_path_factory, which, edits):
    weighted = FRAME.assign(**{".chain": 1, ".log_weight": VALUES[:, 0] / 9}).to_csv()
    texts = [stan(["method = sample", "save_warmup = 1"], [1, 2]), weighted, *coda(), ""]
    for place, length, piece in edits:
        at = int(place**2 * len(texts[which]))
        texts[which] = texts[which][:at] + piece + texts[which][at + length :]
    paths = []
    for number in (2, 3) if which in (2, 3) else (which,):
        paths.append(tmp_path_factory.getbasetemp() / f"malformed-{number}.txt")
        paths[-1].write_bytes(texts[number].encode())
    job, executor = (
        parse_job({"sub_posteriors": [{"kind": "draws", "data": paths}]}),
        LocalExecutor(),
    )
    try:
        load(job, executor)
    except InvalidInput as error:
        assert error.field == "sub_posteriors[0].data"
        assert error.message.isprintable()
    else:
        assert np.isfinite(executor.held[0].log_density(executor.held[0].supply)).all()
