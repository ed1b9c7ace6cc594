"""An ALPINE edge's answers as pandas frames."""

from alpine_client.edge import Edge, Question
from alpine_client.transport import EdgeError

__all__ = ["Edge", "EdgeError", "Question"]
