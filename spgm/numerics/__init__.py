"""Published methods on arrays, each in a module of its name.

They know nothing of users' objectives and sets. Each module states its problem, its iteration and
its source, and gathers its tuning in ``SETTINGS``.
"""
