"""The policies that the compiled step calls: a `@compiled` class, or a plain one."""
