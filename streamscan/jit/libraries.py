"""How much work LLVM does on a function. numba's own choice takes much longer, for code that is no faster here."""

from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary


class EntryLibrary(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """Only as far as it takes to see which counts of references cancel out."""
        module.data_layout = self._codegen._data_layout
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self._builder())

    def _optimize_final_module(self) -> None:
        builder = self._builder()
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)

    def _builder(self) -> Any:
        options = binding.create_pipeline_tuning_options(speed_level=3)
        options.loop_vectorization, options.loop_interleaving = True, False
        return binding.create_pass_builder(self._codegen._tm, options)


class LinkedLibrary(EntryLibrary):
    """It is optimised, and becomes machine code, only as a part of an entry."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
