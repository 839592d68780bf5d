"""Rewrites a scalar function to run every lane at once, whatever its loops and branches.

LLVM's own vectoriser takes only innermost loops, and so not a loop over draws whose body loops
over time steps. Here, as on a GPU, all lanes follow the function's control flow together for as
long as they agree. After a branch that may part them, each block runs in turn for the lanes that
wait at it, under a mask, and a loop repeats until no lane is left in it.
"""

from nested_dask._simd.ir import Function, Module, Value, Variable, select
from nested_dask._simd.vectoriser.analysis import Analysis
from nested_dask._simd.vectoriser.flow import Region
from nested_dask._simd.vectoriser.instructions import Translator
from nested_dask._simd.vectoriser.program import read_function

SCALAR_ENTRY = "scalar"


def widen(scalar_module: str, module: Module, name: str) -> list[str]:
    """Define ``name(y, z, out)``, which returns a bit for each lane that raised an exception.

    Word i of an argument is at i * LANES + lane. Returns the functions that are still called
    one lane at a time, or raises NotVectorisableError.
    """
    code = Function(module, name, ["ptr"] * 3)
    blocks = read_function(scalar_module, SCALAR_ENTRY)
    scalar_calls = []
    if blocks:
        analysis = Analysis(blocks)
        translator = Translator(code, analysis, scalar_module)
        _Widener(code, analysis, translator).write()
        scalar_calls = sorted(translator.scalar_calls)
    # Only a function that always raises gets this far.
    code.finish(code.constant("i64", 1), attributes="alwaysinline")
    return scalar_calls


class _Widener:
    def __init__(self, code: Function, analysis: Analysis, translator: Translator) -> None:
        self._code = code
        self._analysis = analysis
        self._flow = analysis.flow
        self._translator = translator
        self._arriving = {
            phi.result: Variable(code, phi.kind, phi.result in analysis.varying)
            for block in analysis.blocks.values()
            for phi in block.phis
        }
        self._labels: dict[str, str] = {}
        self._unwritten: list[str] = []

    def write(self) -> None:
        self._code.jump(self._label(self._flow.entry))
        while self._unwritten:
            self._write_together(self._unwritten.pop())
        self._code.start(self._code.fresh())

    def _label(self, block: str) -> str:
        """Return the label of the copy of a block that all lanes run."""
        if block not in self._labels:
            self._labels[block] = self._code.fresh()
            self._unwritten.append(block)
        return self._labels[block]

    def _write_together(self, label: str) -> None:
        code = self._code
        code.start(self._labels[label])
        edges = self._run(label, None)
        if label in self._analysis.regions:
            region = self._analysis.regions[label]
            self._write_apart(label, edges, region)
            code.jump(self._label(region.meeting))
            return
        for target in edges:
            self._hand_over(label, target, None)
        match list(edges):
            case []:
                code.do("ret i64 0")
            case [target]:
                code.jump(self._label(target))
            case [yes, no]:
                code.branch(edges[yes], self._label(yes), self._label(no))

    def _write_apart(self, branch: str, edges: dict[str, Value], region: Region) -> None:
        code = self._code
        nobody = code.constant("i1", 0).spread()
        waiting = {label: code.variable(nobody) for label in region.blocks}
        tests = {label: code.fresh() for label in region.blocks}

        def send(source: str, edges: dict[str, Value]) -> None:
            for target, lanes in edges.items():
                self._hand_over(source, target, lanes)
                if target in waiting:
                    waiting[target].set(waiting[target].get() | lanes)

        send(branch, edges)
        open_loops = []
        for place, label in enumerate(region.blocks):
            code.jump(tests[label])
            code.start(tests[label])
            mask = waiting[label].get()
            waiting[label].set(nobody)
            with code.when(mask.any()):
                send(label, self._run(label, mask))
            if label in self._flow.loops:
                open_loops.append(label)
            following = region.blocks[place + 1 : place + 2]
            while open_loops and self._flow.loops[open_loops[-1]].isdisjoint(following):
                header, onwards = open_loops.pop(), code.fresh()
                code.branch(waiting[header].get().any(), tests[header], onwards)
                code.start(onwards)

    def _run(self, label: str, mask: Value | None) -> dict[str, Value]:
        """Write a block for the lanes in the mask, or all. Return the lanes for each target."""
        block = self._analysis.blocks[label]
        for phi in block.phis:
            self._translator.assign(phi.result, self._arriving[phi.result].get())
        active = self._code.constant("i1", 1) if mask is None else mask
        for instruction in block.body:
            self._translator.translate(instruction, active)
        if block.condition is None or block.targets[0] == block.targets[1]:
            return dict.fromkeys(block.targets, active)
        condition = self._translator.value(block.condition)
        edges = {}
        for target, taken in zip(block.targets, (condition, ~condition), strict=True):
            # A select, unlike an and, is defined whatever an idle lane holds.
            lanes = select(active, taken, 0)
            if target in self._analysis.blocks:
                edges[target] = lanes
            else:
                with self._code.when(lanes.any()):
                    self._code.leave(lanes.packed())
        return edges if len(edges) == 2 else dict.fromkeys(edges, active)

    def _hand_over(self, source: str, target: str, lanes: Value | None) -> None:
        for phi in self._analysis.blocks[target].phis:
            value = self._translator.value(phi.operands[phi.labels.index(source)])
            variable = self._arriving[phi.result]
            # Lanes outside a loop have no use for what its header holds.
            if lanes is not None and target not in self._flow.loops:
                value = select(lanes, value, variable.get())
            variable.set(value)
