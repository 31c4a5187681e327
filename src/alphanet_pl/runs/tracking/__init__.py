"""Logging a job to W&B, TensorBoard or any other Lightning logger.

A job calls `job_loggers.JobLoggers`, which feeds each logger through a `writers.Writer`.
`deliveries` records which loggers received the results, so that a later command can send the rest.
"""
