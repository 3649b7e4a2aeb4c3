"""What a user states: terms, regions and the built-in problems."""

import fem_sdre.support.backend  # noqa: F401
