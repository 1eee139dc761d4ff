"""The data folder is closed to other users, and nothing else is touched."""

import stat
from concurrent.futures import ThreadPoolExecutor

from tidegate.folder import DataFolder, replace_file
from tidegate.settings.schema import Settings


def modes_after_a_start(root, *names):
    paths = [root, *(root / name for name in names)]
    for path in paths:
        path.mkdir(exist_ok=True)
        path.chmod(0o2775)
    DataFolder(Settings(data_dir=str(root))).create()
    return [stat.S_IMODE(path.stat().st_mode) for path in paths]


def test_a_folder_that_was_opened_up_is_closed_again(tmp_path):
    assert modes_after_a_start(tmp_path, "postgres", "postgres/cluster", "batches") == [0o700] * 4


def test_a_folder_that_holds_other_things_keeps_its_mode(tmp_path):
    assert modes_after_a_start(tmp_path, "photos", "journal") == [0o2775, 0o2775, 0o700]


def test_a_link_out_of_the_folder_is_not_followed(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "outside").mkdir()
    (tmp_path / "data/batches").symlink_to(tmp_path / "outside")
    assert modes_after_a_start(tmp_path / "data", "batches") == [0o700, 0o2775]


def test_threads_that_replace_one_file_leave_one_whole_content(tmp_path):
    file, contents = tmp_path / "state", [bytes([n]) * 1000 * n for n in range(1, 9)]
    with ThreadPoolExecutor(len(contents)) as threads:
        list(threads.map(lambda content: replace_file(file, content), contents))
    assert file.read_bytes() in contents
    assert list(tmp_path.iterdir()) == [file]
