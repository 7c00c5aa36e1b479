"""Long studies, run as scripts. This file keeps another package of this name from hiding them."""
