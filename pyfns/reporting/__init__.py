"""A fit as one page of HTML. Importing this imports matplotlib, for its colours."""

from pyfns.reporting.atlas import Atlas, atlas_of, shown_layers
from pyfns.reporting.explanation import explanation
from pyfns.reporting.page import Contents, page

__all__ = ["Atlas", "Contents", "atlas_of", "explanation", "page", "shown_layers"]
