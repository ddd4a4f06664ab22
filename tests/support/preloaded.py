"""What a service imports and loads before it touches any server. See processes.py."""

import survstream.cli.main
import survstream.streaming.service  # noqa: F401
from survstream.stats.precompile import precompile

precompile("joint")
