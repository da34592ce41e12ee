"""Tables in S3, against a real server, and how the stores' clients are set up."""

import json
import os
import pickle

import pytest
from deltalake import write_deltalake
from moto import settings as moto_settings

from mcfusion_core.errors import FusionError, InvalidInput
from mcfusion_core.job.parsing import parse_job
from mcfusion_core.model.specification import Specification
from mcfusion_core.runtime.executor import LocalExecutor
from mcfusion_workers.io.access import Access
from mcfusion_workers.io.stores import clients
from mcfusion_workers.kinds.regression.loader import RegressionLoader
from support.parts import ROWS, assert_holds, write
from support.s3_server import serving
from support.tables import owners, refusal, regression, survey


@pytest.fixture
def hive(s3, tmp_path):
    return s3.copy(write(tmp_path / "t", partition_cols=["g"]), "open/t")


def failure(data):
    with pytest.raises(FusionError) as caught:
        owners(regression("y ~ x", data))
    return caught.value


@pytest.mark.parametrize("pattern", ["", "/", "/**/*.parquet", "/g=?"])
def test_a_folder_or_a_glob(s3, hive, pattern):
    s3.put("open/t/_SUCCESS", b"")
    s3.put("open/t/g=a/", b"")
    s3.put("open/t/_temporary/0/g=a/0.parquet", ROWS.to_parquet())
    s3.put("open/t2/g=a/0.parquet", ROWS.to_parquet())
    assert len(assert_holds(hive + pattern)) == 3


def test_single_files(s3):
    s3.put("a b.csv", ROWS[:100].to_csv(index=False).encode())
    s3.put("rest", ROWS[100:].to_parquet())
    assert_holds(["s3://lake/a b.csv", "s3a://lake/rest"])
    (file,) = Access().resolve(["s3://lake/a b.csv"], "data")
    with file.on_disk() as copy:
        assert copy.read_text() == ROWS[:100].to_csv(index=False)


def test_a_delta_table_and_one_of_its_partitions(s3, tmp_path):
    write_deltalake(tmp_path, survey(seed=1), partition_by=["g"])
    write_deltalake(tmp_path, ROWS, mode="overwrite")
    url = s3.copy(tmp_path, "delta")
    assert_holds(url, split_by="g")
    assert_holds(f"{url}/g=b/*.parquet", ROWS[ROWS.g == "b"], "hit ~ x")


def test_a_delta_commit_whose_file_the_listing_had_passed(s3, tmp_path):
    write_deltalake(tmp_path, ROWS[:100])
    earlier = set(tmp_path.iterdir())
    write_deltalake(tmp_path, ROWS[100:], mode="append")
    url, (late,) = s3.copy(tmp_path, "t"), set(tmp_path.iterdir()) - earlier
    s3.delete(f"t/{late.name}")

    def appear(request):
        if len(s3.requests) == 2:
            s3.put(f"t/{late.name}", late.read_bytes())

    s3.refuse = appear
    assert_holds(url)


def test_objects_are_read_without_the_right_to_list(s3):
    s3.put("a/1.csv", ROWS[:100].to_csv(index=False).encode())
    s3.put("a/2.parquet", ROWS[100:].to_parquet())
    s3.refuse = lambda request: (
        "list-type" in request["QUERY_STRING"] and ("403 No", "AccessDenied")
    )
    assert_holds("s3://lake/a/1.csv", ROWS[:100])
    assert_holds(["s3://lake/a/1.csv", "s3://lake/a/2.parquet"])
    for url in ("s3://lake/a", "s3://lake/a/*.csv"):
        assert "must allow listing" in str(failure(url))


def test_a_busy_store_is_tried_as_often_as_the_operator_says(s3, hive, monkeypatch):
    s3.refuse = lambda request: len(s3.requests) <= 5 and ("503 Slow Down", "SlowDown")
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "4")
    assert "SLOW_DOWN" in str(failure(hive))
    assert len(s3.requests) == 4
    s3.requests.clear()
    monkeypatch.delenv("AWS_MAX_ATTEMPTS")
    assert len(Access().resolve([hive], "data")) == 3
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "many")
    assert "AWS_MAX_ATTEMPTS" in str(failure(hive))


@pytest.mark.parametrize(
    "refused", [("301 Moved", "PermanentRedirect"), ("400 Bad", "AuthorizationHeaderMalformed")]
)
def test_each_bucket_is_read_in_its_region(s3, hive, monkeypatch, refused):
    def check_signature(request):
        if "/eu-north-1/" not in request["HTTP_AUTHORIZATION"]:
            return *refused, ("x-amz-bucket-region", "eu-north-1")
        return None

    s3.refuse = check_signature
    monkeypatch.setattr(clients, "_regions", {})
    assert_holds(hive)
    assert clients.client("s3", "another").region == "us-east-1"
    file, *_ = Access().resolve([hive], "data")
    clients._regions.clear()  # As on a node that did not list it.
    assert file.read(4) == b"PAR1"


def test_dividing_by_a_partition_column_reads_only_footers(s3):
    for g in "abc":
        s3.put(f"t/g={g}/0.parquet", survey(30_000)[["x", "y"]].to_parquet())
    url, s3.cut_off = "s3://lake/t", "t/g=b/0.parquet"
    job = parse_job({"sub_posteriors": [regression("y ~ x", url, split_by="g")]})
    loader = RegressionLoader(job, LocalExecutor(), Access(), Specification())
    assert len(loader.survey(0, job.sub_posteriors[0])) == 3
    assert "cannot read" in str(failure(url))


def test_a_listing_of_several_pages(s3, hive):
    for number in range(1000):
        s3.put(f"open/t/g=b/.{number}.crc", b"")
    assert_holds(hive)
    assert any("continuation-token" in query for *_, query in s3.requests)


@pytest.mark.parametrize("url", ["s3://lake/open/absent.csv", "s3://lake/open/*.csv", "s3://no/x"])
def test_a_missing_key_or_bucket(hive, url):
    assert "nothing in the store matches" in refusal(regression("y ~ x", url))


def test_a_key_that_goes_or_changes_after_it_was_listed(s3):
    s3.put("t.csv", b"x\n1\n")
    (file,) = Access().resolve(["s3://lake/t.csv"], "data")
    s3.put("t.csv", b"x\n1\n2\n")
    with pytest.raises(FusionError, match="changed while"):
        file.read()
    s3.delete("t.csv")
    with pytest.raises(FusionError, match="it is gone"):
        file.read()


@pytest.mark.parametrize("write_as", ["to_parquet", "to_csv"])
def test_a_read_that_fails_midway_is_an_error_and_not_a_shorter_table(s3, write_as):
    contents = getattr(survey(40_000), write_as)(index=False)
    s3.put("t", contents if isinstance(contents, bytes) else contents.encode())
    s3.cut_off = "t"
    error = failure("s3://lake/t")
    assert "cannot read s3://lake/t" in str(error)
    assert not isinstance(error, InvalidInput)


def test_wrong_credentials_are_named_and_not_shown(hive, monkeypatch):
    monkeypatch.setattr(moto_settings, "INITIAL_NO_AUTH_ACTION_COUNT", 0)
    error = failure(hive)
    assert "refused access" in str(error)
    assert "made-up" not in str(error) and error.__cause__ is None


def test_a_reference_carries_no_credentials(hive):
    assert b"made-up" not in pickle.dumps(Access().find([hive], "data"))


def test_secrets_are_cut_from_a_clients_message():
    message = "PUT https://me:pw@host/c/b?sig=abc failed for made-up-secret"
    assert clients.without_secrets(message) == (
        "PUT https://host/c/b failed for <AWS_SECRET_ACCESS_KEY>"
    )


@pytest.mark.parametrize("url", ["s3://id:hunter2@lake/t", "az://c/t.csv?sv=1&sig=hunter2"])
def test_a_job_cannot_hold_credentials(url):
    with pytest.raises(InvalidInput, match="environment") as caught:
        parse_job({"sub_posteriors": [regression("y ~ x", url)]})
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "url",
    ["s3://lake/other", "s3://lake/open-not/t", "s3://lake/op*/t", "s3://lake/open/../other"],
)
def test_a_service_asks_for_nothing_outside_its_prefixes(s3, hive, tmp_path, url):
    service = Access(tmp_path, confined=True, url_prefixes=("s3://lake/open",))
    with pytest.raises(InvalidInput, match=r"may not read|not a usable URL"):
        service.resolve([url], "data")
    with pytest.raises(InvalidInput, match="MCFUSION_URL_PREFIXES"):
        Access(tmp_path, confined=True).resolve([hive], "data")
    assert s3.requests == []
    assert len(service.resolve([hive], "data")) == 3
    assert all("prefix=open/" in query.replace("%2F", "/") for *_, query in s3.requests)


def test_the_machines_own_credentials_are_fetched_only_if_the_operator_says_so(hive, monkeypatch):
    """A server of the test's own stands in for the one that a container platform provides."""
    asked = []

    def platform(request, start_response):
        asked.append(request["PATH_INFO"])
        start_response("200 OK", [])
        keys = {"AccessKeyId": "a", "SecretAccessKey": "b", "Expiration": "2100-01-01T00:00:00Z"}
        return [json.dumps(keys).encode()]

    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with serving(platform) as url:
        monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", f"{url}/role")
        before = dict(os.environ)
        Access().resolve([hive], "data")
        assert asked == [] and dict(os.environ) == before
        monkeypatch.setenv(clients.INSTANCE_CREDENTIALS, "1")
        Access().resolve([hive], "data")
    assert set(asked) == {"/role"}


def test_without_keys_google_is_anonymous_and_azure_is_refused(monkeypatch, tmp_path):
    """Either client would otherwise go on to a metadata address. Neither is asked for anything."""
    monkeypatch.setenv("HOME", str(tmp_path))
    assert clients.client("gs").__reduce__()[1][0]["anonymous"]
    assert clients.client("az").type_name == "abfs"
    monkeypatch.delenv("AZURE_STORAGE_KEY")
    with pytest.raises(FusionError, match="AZURE_STORAGE_KEY"):
        clients.client("az")


@pytest.mark.parametrize(
    ("endpoint", "scheme", "blob", "dfs"),
    [
        ("https://madeup.blob.core.invalid/", "https", ".blob.core.invalid", ".dfs.core.invalid"),
        ("madeup.z1.dfs.invalid", "https", ".z1.blob.invalid", ".z1.dfs.invalid"),
        ("blob.core.invalid", "https", ".blob.core.invalid", ".dfs.core.invalid"),
        ("http://127.0.0.1:9/madeup", "http", "127.0.0.1:9", "127.0.0.1:9"),
    ],
)
def test_an_azure_endpoint_names_its_account_once(endpoint, scheme, blob, dfs):
    assert clients._azure_endpoint(endpoint, "madeup") == {
        "blob_storage_scheme": scheme,
        "blob_storage_authority": blob,
        "dfs_storage_scheme": scheme,
        "dfs_storage_authority": dfs,
    }
