"""This package starts and watches the workers of a run: on this machine, by SSH, in a batch system or
on Kubernetes.
"""
