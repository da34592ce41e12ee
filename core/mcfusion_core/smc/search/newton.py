from mcfusion_core.smc.search.modes import nearest_mode as nearest_mode
