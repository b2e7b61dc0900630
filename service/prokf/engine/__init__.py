"""What is live in a worker: the queue, the cache, compiling and subscriptions."""
