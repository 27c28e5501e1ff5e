"""Modules that are also copied into every project, where PlatformIO runs them without kktgen.

They import only the standard library and what PlatformIO itself depends on, and not each other.
"""
