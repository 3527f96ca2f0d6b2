from tests.cli.harness import brief_reports, run  # noqa: F401
