# For a Prometheus inside the cluster. Mount alerts.yml beside this file, and the service's token
# at the path below.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: survstream
    authorization:
      credentials_file: /run/secrets/survstream/http-token
    # The headless Service has an address for each replica, ready or not.
    # Replace `default` with the service's namespace.
    dns_sd_configs:
      - { names: [survstream.default.svc.cluster.local], type: A, port: 8000 }
    relabel_configs:
      - { source_labels: [__meta_dns_name], regex: '[^.]+\.([^.]+)\..*', target_label: namespace }
