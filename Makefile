PYTHON ?= python3
BIN := .venv/bin
VISION := .venv-vision/bin
DEMO := outputs/demo

.PHONY: demo test lint test-system test-vision bench quality

demo: .venv/.core
	$(BIN)/alphanet-pl hydra.run.dir=$(DEMO)
	$(BIN)/alphanet-pl compare --out $(DEMO)/compare
	$(BIN)/alphanet-pl report $(DEMO)

# Two workers of two threads each would slow one another.
test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 -m "not vision and not system"

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-system: .venv/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m system

test-vision: .venv-vision/.installed
	$(VISION)/pytest -m vision tests/backbones tests/heads

bench: .venv/.dev
	$(BIN)/python -m benchmarks.speed $(PARTS)

quality: .venv/.core
	$(BIN)/python -m benchmarks.quality
	$(BIN)/python -m benchmarks.ablation

.venv/.core: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.dev: .venv/.core
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@

# torchvision needs another build of PyTorch than the one pinned, so it has its own environment.
.venv-vision/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-vision
	grep -v '^torch==' constraints.txt > .venv-vision/constraints.txt
	$(VISION)/pip install --quiet -c .venv-vision/constraints.txt torch==2.14.1 torchvision==0.29.1 transformers -e '.[sklearn,test,vision]'
	touch $@
