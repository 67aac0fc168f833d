global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [/etc/prometheus/rules.yml]
scrape_configs:
  - job_name: idemesh
    static_configs:
      - targets: ["agent-us-east:7070", "agent-eu-west:7070", "agent-ap-south:7070"]
