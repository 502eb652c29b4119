from tests.findings.cases import case

__all__ = ["case"]
