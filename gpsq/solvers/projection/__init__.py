"""The Markov chain of any number of queues, projected on a few rational functions for each."""
