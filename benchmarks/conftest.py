import pytest

_rows = []


def pytest_addoption(parser):
    parser.addoption("--huge", action="store_true", help="also solve the chain of 142 million states (16 GB)")


@pytest.fixture
def report():
    """Note a figure for the closing table, beside its target. A missed target fails nothing."""

    def add(what, value, unit="", at_most=None, at_least=None):
        target = ""
        if at_most or at_least:
            met = value <= at_most if at_most else value >= at_least
            target = f"{'≤' if at_most else '≥'} {at_most or at_least:g}: {'met' if met else 'MISSED'}"
        _rows.append(f"{what:<66}{value:>11.4g} {unit:<8}{target}")

    return add


def pytest_terminal_summary(terminalreporter):
    if _rows:
        terminalreporter.section("figures and targets")
        terminalreporter.line("\n".join(_rows))
