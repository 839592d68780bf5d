"""Finds which values differ between lanes, and which point into a lane's own memory."""

from collections.abc import Mapping

from nested_dask._simd.vectoriser.flow import Flow, Region
from nested_dask._simd.vectoriser.program import Block, Instruction, NotVectorisableError

ARGUMENTS = ("%a.0", "%a.1", "%a.2")  # y, z and out, as ir.Function names them.
# What stands for Numba's allocator in code that is to be widened.
ALLOCATOR = "nested_dask_array"

_ADDRESS_STEPS = ("getelementptr", "ptrtoint", "inttoptr", "freeze", "add")


def allocates(instruction: Instruction) -> bool:
    return instruction.opcode == "alloca" or instruction.detail == ALLOCATOR


class Analysis:
    """What the widening of one function needs to know.

    ``owners`` maps each address in per-lane memory to the argument or allocation that it is in.
    ``varying`` holds the values that need a vector; a loop counter, say, stays one scalar.
    ``regions`` has an entry for each block whose branch may part the lanes.
    """

    def __init__(self, blocks: Mapping[str, Block]) -> None:
        self.blocks = blocks
        self.flow = Flow(blocks)
        self.instructions = [
            each for label in self.flow.order for each in blocks[label].phis + blocks[label].body
        ]
        self.owners = {name: name for name in ARGUMENTS}
        self.varying: set[str] = set()
        self.regions: dict[str, Region] = {}
        self._find_owners()
        self._find_varying()

    def _find_owners(self) -> None:
        # In forward order only a loop's phi can see a later address, and the check covers that.
        for each in self.instructions:
            owners = self._owners_of(each)
            if allocates(each):
                self.owners[each.result] = each.result
            elif owners and each.opcode in (*_ADDRESS_STEPS, "phi", "select"):
                self.owners[each.result] = owners[0]
        if not all(map(self._keeps_to_one_owner, self.instructions)):
            raise NotVectorisableError(
                "lets one name stand for several arrays, "
                "as `a[:] = b` does, or `x = x * 2` in a loop"
            )

    def _owners_of(self, instruction: Instruction) -> list[str]:
        return [self.owners[name] for _, name in instruction.operands if name in self.owners]

    def _keeps_to_one_owner(self, instruction: Instruction) -> bool:
        owners = self._owners_of(instruction)
        if not owners or instruction.opcode in ("load", "icmp", "call"):
            return True
        if instruction.opcode in ("phi", "select"):
            choices = instruction.operands[instruction.opcode == "select" :]
            defined = [name for _, name in choices if name not in ("undef", "poison")]
            return owners == [self.owners.get(instruction.result)] * len(defined)
        if instruction.opcode == "store":
            return instruction.operands[0].name not in self.owners
        return instruction.opcode in _ADDRESS_STEPS and len(owners) == 1

    def _find_varying(self) -> None:
        known = -1
        while known < len(self.varying):
            known = len(self.varying)
            self.varying.update(each.result for each in self.instructions if self._varies(each))
            for label, block in self.blocks.items():
                parts = block.condition is not None and block.condition.name in self.varying
                if parts and len(self.flow.after[label]) > 1 and label not in self.regions:
                    self._part_at(label)

    def _varies(self, instruction: Instruction) -> bool:
        if instruction.opcode == "load" and instruction.operands[0].name in self.owners:
            return True
        return any(name in self.varying for _, name in instruction.operands)

    def _part_at(self, label: str) -> None:
        region = self.regions[label] = self.flow.region(label)
        # Lanes may come to these blocks by different ways. At a loop's header, those that are
        # still in the loop are all on the same turn.
        for joint in {*region.blocks, region.meeting} - self.flow.loops.keys():
            self.varying.update(phi.result for phi in self.blocks[joint].phis)
