"""The mathematics and the job schema. Internal: the public interface is `mcfusion`."""
