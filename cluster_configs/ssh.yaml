# Machines that you can reach with `ssh HOST`, without a prompt for a password or an unknown host key.
# They must share a disk with this machine, unless the input, the cache and the run are in an object store.
# A host that fails at the start stops the run. If one is lost later, the run goes on without it.
# Workers end when their connection closes, even if the driver is killed.
# Needs: pip install cryptography
kind: ssh
hosts: [node1.example.org, node2.example.org]   # IPv4 addresses, user@host and the names in ~/.ssh/config work too
tls: true                     # with keys made for each run; false gives a warning
# workers_per_host: 1
# threads: 16                 # of each worker; by default its share of the host
# memory: 64GiB               # of each worker; by default its share of the host
# python: ~/env/bin/python    # on the hosts; by default the path of this machine's
# wait: 2m                    # how long the run may be without any worker, as 30s, 10m or 2h

# By default these are as ssh has them. Paths are absolute, or start at this file's folder.
# port: 22
# identity_file: ~/.ssh/id_ed25519
# ssh_config: ~/.ssh/config

# The scheduler runs inside the driver, and the workers must be able to connect to it.
# interface: ib0              # the network to use, on the driver and the workers
# scheduler_host: 10.0.0.1    # by default the address of `interface`, or else the one that faces the first host
# scheduler_port: 8786        # by default any free port
