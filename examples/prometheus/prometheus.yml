# First: avow-verifier token add prometheus > avow.token
rule_files: [alerts.yml]

scrape_configs:
  - job_name: avow
    authorization: { credentials_file: avow.token }
    static_configs:
      - targets: ["127.0.0.1:8080"]
