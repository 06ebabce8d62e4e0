"""Readers and writers of users' files, and the archive of results.

`inputs` builds a problem from files. It calls `readers`, which gives each file to the module for
its format: `tables` and `workbook`, `array_files`, or one in `imaging`. `writers` writes results.
"""
