"""The tests of ordinary programs, on a gs:// mount."""

from tests.apps.test_scenarios import (  # noqa: F401
    test_a1_download_renamed_over_its_placeholder,
    test_a2_office_style_saves,
    test_a3_libreoffice,
    test_a3_vim,
    test_a4_git,
    test_a5_sqlite,
    test_a6_rsync_has_nothing_to_do_the_second_time,
    test_a7_tar,
    test_a8_header_patched_at_the_end,
)
