PYTHON ?= python3
BIN := .venv/bin
VISION := .venv-vision/bin
DEMO := outputs/demo
STUDY := outputs/study

.PHONY: demo study test lint test-system test-vision test-gpu docs bench quality

demo: .venv/.core
	@$(BIN)/alphanet-pl hydra.run.dir=$(DEMO) && echo
	@$(BIN)/alphanet-pl compare --brief --out $(DEMO)/compare
	@$(BIN)/alphanet-pl report $(DEMO)

study: .venv/.core
	@$(BIN)/alphanet-pl +sweep=study hydra.sweep.dir=$(STUDY)/runs && echo
	@$(BIN)/alphanet-pl table $(STUDY)/runs --by balanced_accuracy --out $(STUDY)/table
	@$(BIN)/alphanet-pl report $(STUDY)/runs

# Two workers of two threads each would slow one another.
test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal -m "not vision and not system"

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-system: .venv/.dev
	$(BIN)/pytest -n 2 --dist loadfile -m system

# Other test files import packages that this environment lacks.
test-vision: .venv-vision/.installed
	$(VISION)/pytest -m vision $$(grep -rl --include='*.py' mark.vision tests)

# The suite that `make test` runs on pretend GPUs. It uses the PyTorch of .venv, and skips without a GPU.
test-gpu: .venv/.dev
	ALPHANET_TEST_GPU=real $(BIN)/pytest tests/gpu

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

bench: .venv/.dev
	$(BIN)/python -m benchmarks.speed $(PARTS)

quality: .venv/.dev
	PATH=$(BIN):$$PATH sh benchmarks/twelve_heads.sh ../shared/data outputs/twelve_heads
	$(BIN)/python -m benchmarks.quality
	$(BIN)/python -m benchmarks.later_life
	$(BIN)/python -m benchmarks.multilabel
	$(BIN)/python -m benchmarks.decisions rules
	$(BIN)/python -m benchmarks.bags_of_words
	$(BIN)/python -m benchmarks.ablation

.venv/.core: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.dev: .venv/.core
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@

.venv/.docs: .venv/.core
	$(BIN)/pip install --quiet -c constraints.txt -e '.[docs]'
	touch $@

# torchvision needs another build of PyTorch than the one pinned, so it has its own environment.
.venv-vision/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-vision
	grep -v '^torch==' constraints.txt > .venv-vision/constraints.txt
	$(VISION)/pip install --quiet -c .venv-vision/constraints.txt torch==2.14.1 torchvision==0.29.1 -e '.[test-vision]'
	touch $@
