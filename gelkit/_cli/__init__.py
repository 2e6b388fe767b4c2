"""The gelkit command, and its reader of files."""
