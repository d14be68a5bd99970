"""Campaigns in object storage. docs/object-storage.md describes what the bucket holds, and why.

| Module | Job |
|---|---|
| `locating.py` | The folder to use for what the user gave as the campaign's directory |
| `urls.py` | Telling a URL from a path, and refusing one that cannot be served |
| `client.py` | The requests, their errors, and waiting out an outage |
| `lease.py` | Who may write |
| `log.py` | The numbered objects through which every write goes |
| `fetching.py` | Reading one consistent state of the campaign |
| `working_copy.py` | The local folder that all else reads, kept equal to the bucket |
"""
