"""The REST service behind `mcfusion serve`. Its routes are public; these modules are internal."""
