"""Results as files: a zip archive of one JSON document and its arrays."""
