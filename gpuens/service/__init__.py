"""The service: a queue of jobs behind an HTTP API and a web page, and a client for it.

`serve` starts `server`, which runs the web `app`, the `job_queue` and the `schedules`. A request
passes `middleware` on its way to one of the `routes`. A submitted job is checked by `admission`,
recorded by `jobs`, run by `job_process`, and read back through `results`.
"""
