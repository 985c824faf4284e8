import logging

from gpuens.products.text.terminal import progress_display, show_log


def messages(capsys):
    """The lines of standard error, without their times."""
    return [line.partition(" ")[2] for line in capsys.readouterr().err.splitlines()]


def test_without_a_terminal_each_tenth_of_the_progress_is_logged(capsys):
    show_log()
    with progress_display("requests") as progress:
        for done in range(31):
            progress(done, 30)
    assert messages(capsys) == [f"{done} of 30 requests done." for done in range(3, 31, 3)]


def test_a_warning_about_a_file_is_printed_once(capsys):
    show_log()
    for _ in range(2):
        logging.getLogger("gpuens.data").warning("a.csv has a gap.")
    assert messages(capsys) == ["warning: a.csv has a gap."]
