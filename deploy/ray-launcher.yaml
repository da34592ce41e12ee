# For `ray up`, on machines of your own that have SSH, rsync and Python 3.11. Fill in the addresses,
# the user and the key. See docs/deployment.md.
cluster_name: mcfusion

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11, 192.0.2.12]

auth:
  ssh_user: mcfusion
  # The head sets the workers up, and gets a key to them only if it is named here.
  ssh_private_key: ~/.ssh/mcfusion

min_workers: 2
max_workers: 2

# Local paths start at the repository's root.
file_mounts:
  ~/mcfusion/dist: dist
  ~/mcfusion/constraints.txt: constraints.txt
  ~/.ray/auth_token: ~/.ray/auth_token

setup_commands:
  - python3.11 -m venv ~/mcfusion/venv
  - ~/mcfusion/venv/bin/pip install --constraint ~/mcfusion/constraints.txt ~/mcfusion/dist/*.whl
  - ~/mcfusion/venv/bin/python -c "from mcfusion_workers.runtime.startup import prepare; prepare()"
  # The launcher calls `ray` by name, from an interactive shell.
  - grep -q mcfusion/venv ~/.bashrc || echo 'export PATH=~/mcfusion/venv/bin:$PATH' >> ~/.bashrc

# Ray's autoscaler v2 counts the head among `min_workers` here, and so leaves one worker out.
head_start_ray_commands:
  - ray stop
  - >-
    RAY_enable_autoscaler_v2=0
    RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=nowhere
    ray start --head --port=6379 --include-dashboard=false
    --autoscaling-config=~/ray_bootstrap_config.yaml

# A site's machine names its resource in ~/mcfusion/resources.json, such as {"site_a": 1}.
worker_start_ray_commands:
  - ray stop
  - >-
    RAY_AUTH_MODE=token ray start --address=$RAY_HEAD_IP:6379
    --resources="$(cat ~/mcfusion/resources.json 2>/dev/null || echo {})"
