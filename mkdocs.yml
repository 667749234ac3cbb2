site_name: jaxsqp
nav:
  - index.md
  - tutorial.md
  - options.md
  - control.md
  - soft.md
  - least_squares.md
  - functions.md
  - compilation.md
  - statuses.md
  - derivatives.md
  - batches.md
  - large.md
  - migrating.md
  - Notebooks:
      - notebooks/1_first_solve.md
      - notebooks/2_maratos_effect.md
      - notebooks/3_inverse_kinematics.md
      - notebooks/4_swing_up.md
      - notebooks/5_learning_a_cost.md
      - notebooks/6_quadrotor_with_soft_constraints.md
      - notebooks/7_power_flow_prices.md
      - notebooks/8_on_a_gpu.md
  - method.md
  - performance.md
  - comparison.md
  - architecture.md
  - api.md
hooks:
  - docs/hooks.py
exclude_docs: |
  hooks.py
  __pycache__/
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            heading_level: 3
