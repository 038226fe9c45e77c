global: {scrape_interval: 15s}
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: sidegate
    static_configs: [{targets: ["sidegate:4181"]}]
