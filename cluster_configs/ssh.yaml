# Machines that you can log in to without a question being asked, and that share a disk with this one.
# Needs: pip install cryptography
kind: ssh
hosts: [node1.example.org, node2.example.org]   # user@host, and the names in ~/.ssh/config, work too
tls: true                     # with keys made for each run
# workers_per_host: 1
# threads: 16                 # of each worker; by default its share of the host
# memory: 64GiB               # likewise
# python: ~/env/bin/python    # by default, the path of this machine's
