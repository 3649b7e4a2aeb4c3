"""The statement of a control problem: its terms, fields, regions and costs, and two examples."""

import fem_sdre.support.backend  # noqa: F401
