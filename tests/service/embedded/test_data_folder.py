import json
import os
import shutil
import socket
import stat
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from service.embedded.folder import DataFolder
from service.embedded.postgres import _unprivileged_account
from service.embedded.serve import _access_rules
from service.settings import Settings, SetupError
from tests.stack import Api, Service, eventually, prop99_request, run_command


@pytest.fixture(scope="module")
def used(tmp_path_factory):
    """A stopped service's folder, under a private parent with a space in its name."""
    parent = tmp_path_factory.mktemp("private folder")
    with Service(parent, workers=1) as service:
        job = service.api.finish(prop99_request())
        outputs = service.api.result(job), service.api.parameters(job)
        second = run_command("serve", "--port", "0", "--data-dir", service.data_dir)
        (service.data_dir / "lock").unlink()
        # The refusal above may tempt an operator to that, who may also have a server of their own.
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PGOPTIONS", "-c search_path=elsewhere")
            unlocked = run_command("keys", "list", "--data-dir", service.data_dir)
        same_port = run_command("serve", "--port", service.api.base_url.port)
        listening = {
            connection.laddr.port
            for process in service.descendants()
            for connection in process.net_connections("tcp")
        }
        backup = run_command("backup", parent / "backup", "--data-dir", service.data_dir)
        running = json.loads((service.data_dir / "running.json").read_text())
        shutil.rmtree(running["runtime"])
        eventually(lambda: "Start the service again" in service.log_path.read_text())
    return SimpleNamespace(**locals())


def assert_holds_the_job(service, used, key=None):
    with Api(service.url, key) as api:
        assert api.job(used.job) == used.job
        assert (api.result(used.job), api.parameters(used.job)) == used.outputs
        assert api.run(used.job["request"]) == used.outputs[0]


def test_a_folder_or_port_in_use_is_refused_in_a_sentence(used):
    assert (used.second.returncode, used.same_port.returncode) == (1, 1)
    assert used.second.stderr.startswith("elsewise: Another Elsewise is using the data folder")
    assert used.same_port.stderr.startswith("elsewise: Cannot listen")


def test_neither_a_deleted_lock_nor_libpqs_variables_cut_a_command_off(used):
    assert used.unlocked.returncode == 0, used.unlocked.stderr


def test_a_service_whose_sockets_are_deleted_ends_and_says_why(used):
    assert f"{used.running['runtime']} was deleted" in used.service.log_path.read_text()


@pytest.mark.parametrize("name", ["postgres.new/x", "postgres/x", "postgres.log", "format/x"])
def test_a_folder_with_files_of_our_names_is_refused_untouched(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(SetupError, match="not Elsewise's"), DataFolder(tmp_path).locked(0):
        pass
    assert len(list(tmp_path.iterdir())) == 1


def test_a_stack_that_stops_leaves_its_successors_announcement(tmp_path):
    path = tmp_path / "data"
    with ExitStack() as old:
        old.enter_context(DataFolder(path).locked(0))
        path.rename(tmp_path / "before")
        with DataFolder(path).locked(0) as runtime:
            old.close()
            assert DataFolder(path).announced()["runtime"] == str(runtime)
    assert DataFolder(path).announced() == {}


def test_an_unset_variable_is_not_the_current_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    refused = run_command("keys", "create", "--tenant", "growth", "--data-dir", "")
    assert (refused.returncode, list(tmp_path.iterdir())) == (2, [])


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_a_command_under_sudo_leaves_the_cluster_to_its_owner(tmp_path):
    assert _unprivileged_account(tmp_path).pw_name == "nobody"
    shutil.chown(tmp_path, "daemon")
    assert _unprivileged_account(tmp_path).pw_name == "daemon"


def test_only_the_api_uses_tcp_and_the_parent_folder_stays_private(used):
    assert used.listening == {used.service.api.base_url.port}
    assert stat.S_IMODE(used.parent.stat().st_mode) == 0o700


def test_a_backup_of_a_running_service_restores_whole(used, tmp_path):
    assert used.backup.returncode == 0, used.backup.stderr
    restore = ("restore", used.parent / "backup", "--data-dir", tmp_path / "data")
    assert run_command(*restore).returncode == 0
    assert "in use" in run_command(*restore).stderr
    with Service(tmp_path, workers=1, quick=True) as restored:
        assert_holds_the_job(restored, used)


def test_a_plain_copy_opens_despite_a_stale_pid_file_and_takes_a_key_while_stopped(used, tmp_path):
    shutil.copytree(used.service.data_dir, tmp_path / "data")
    (tmp_path / "data/postgres/postmaster.pid").write_text(f"{os.getpid()}\n")
    copy = Service(tmp_path, workers=1, quick=True)
    key = copy.create_key("default")
    with copy:
        assert_holds_the_job(copy, used, key)


@pytest.mark.parametrize(
    ("file", "words"), [("format", "format 99"), ("postgres/PG_VERSION", "from Postgres 99")]
)
def test_a_folder_of_another_version_is_refused_untouched(tmp_path, file, words):
    (tmp_path / "postgres").mkdir()
    (tmp_path / file).write_text("99\n")
    refused = run_command("serve", "--port", "0", "--data-dir", tmp_path)
    assert refused.returncode == 1
    assert words in refused.stderr
    assert (tmp_path / file).read_text() == "99\n"


@pytest.mark.parametrize(
    ("host", "auth", "expected"),
    [
        ("127.0.0.1", None, "until_first_key"),
        ("127.0.0.1", "required", "required"),
        ("", None, None),
    ],
)
def test_only_loopback_is_open_by_default(host, auth, expected):
    with socket.socket() as bound:  # Bound, never listening.
        bound.bind((host, 0))
        assert _access_rules(Settings(auth=auth), host, bound).get("ELSEWISE_AUTH") == expected


def test_a_missing_or_bad_setting_is_a_sentence():
    assert run_command("worker").stderr.startswith("elsewise: Set ELSEWISE_DATABASE_URL")
    refused = run_command("scheduler", lease_seconds="soon")
    assert refused.stderr.startswith("elsewise: ELSEWISE_LEASE_SECONDS: ")
