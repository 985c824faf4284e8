"""The service: a queue of jobs behind an HTTP API and a web page, and a client for it."""
