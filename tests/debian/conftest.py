# These need Debian's kernel. test_debian.py runs them there.
collect_ignore = ["guest"]
